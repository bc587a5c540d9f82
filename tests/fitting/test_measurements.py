"""Fits to measurements with errors."""

import numpy as np
import pytest
import rebop

import crnscape
from crnscape import Lifetime, Occupancy, Position
from tests.support import case

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


def birth_and_death(tmp_path):
    (tmp_path / "m.crn").write_text("k = 1\ng = 1\n0 --k--> X\nX --g--> 0\n")
    return crnscape.load(tmp_path / "m.crn")


def test_repeated_measurements_give_the_error_of_their_mean(tmp_path):
    found = [2.0, 2.1, 1.9, 2.05]
    fit = crnscape.fit(birth_and_death(tmp_path), "k", [Position([1], [x], error=0.05 * x) for x in found])
    mean = np.exp(np.log(found).mean())
    assert fit.status == "converged"
    assert (fit.parameters["k"], fit.uncertainties["k"]) == pytest.approx((mean, mean * 0.05 / 2), rel=1e-5)


def test_measurements_that_contradict_each_other_are_not_met(tmp_path):
    fit = crnscape.fit(birth_and_death(tmp_path), "k", [Position([1], [x], error=0.01) for x in (2, 3)])
    assert fit.status == "unreachable" and 2 < fit.parameters["k"] < 3


def test_a_combination_that_is_left_open_is_named_and_has_no_error(tmp_path):
    fit = crnscape.fit(birth_and_death(tmp_path), ["k", "g"], [Position([1], [4], error=0.1)])
    assert fit.parameters == pytest.approx({"k": 2, "g": 0.5}, rel=1e-3)
    assert fit.open_combinations == [{"k": 1.0, "g": 1.0}] and np.isnan(list(fit.uncertainties.values())).all()
    assert "k × f, g × f" in fit.summary and "k × f, g × f" in fit._repr_html_()


def gillespie(volume, start, duration, seed):
    """Times, and (u − v)/V at each, in one run of toggle.ant."""
    run = rebop.Gillespie()
    for made, other, rate in (("u", "v", 4.0), ("v", "u", 3.5)):
        run.add_reaction(f"{rate * volume} / (1 + {other} * {other} / {volume**2})", [], [made])
        run.add_reaction(1.0, [made], [])
    counts = run.run({"u": 0, "v": 0, start: 3 * volume}, tmax=duration, nb_steps=duration // 2, rng=seed)
    return counts.time.to_numpy(), (counts.u - counts.v).to_numpy() / volume


def stays(volume, duration):
    """The lengths of the stays at high u, and of those at high v. A stay ends on arrival in the other state."""
    times, lead = gillespie(volume, "u", duration, seed=1)
    inside = np.abs(lead) > 2.5
    side, times = np.sign(lead[inside]), times[inside]
    changes = np.flatnonzero(np.diff(side)) + 1
    lengths, sides = np.diff(times[changes]), side[changes[:-1]]
    return lengths[sides > 0], lengths[sides < 0]


def measured(state, lengths, volume):
    return Lifetime(state, np.mean(lengths), volume, error=np.mean(lengths) / len(lengths) ** 0.5)


def lifetime_at_high_v(volume=45, runs=60):
    """This state is shallow, and needs a volume at which the other is never left."""
    switched = (gillespie(volume, "v", 4000, seed) for seed in range(runs))
    return measured({"v": 3}, [times[lead > 2.5][0] for times, lead in switched], volume)


def assert_recovered(targets):
    fit = crnscape.fit(crnscape.load(case("named_toggle.ant")).at({"a": 4.6, "b": 4.3}), ["a", "b"], targets)
    assert fit.status == "converged"
    for name, truth in {"a": 4.0, "b": 3.5}.items():
        assert abs(fit.parameters[name] - truth) < 2 * fit.uncertainties[name] < 0.1 * truth


@pytest.mark.slow
def test_the_constants_of_the_toggle_are_recovered_from_simulated_switching_times():
    assert_recovered([measured({"u": 4}, stays(12, 200_000)[0], 12), lifetime_at_high_v()])


@pytest.mark.slow
def test_they_are_recovered_with_a_simulated_occupancy_too():
    high_u, high_v = stays(18, 2_500_000)
    share = high_v.mean() / (high_u.mean() + high_v.mean())
    error = share * (1 - share) * np.sqrt(1 / len(high_u) + 1 / len(high_v))
    assert_recovered([measured({"u": 4}, high_u, 18), Occupancy({"v": 3}, share, 18, error), lifetime_at_high_v()])
