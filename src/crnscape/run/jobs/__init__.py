"""The steps that the rules run. A step takes the run, the rule's `params`, and the words of its shell command."""


def module_of(step: str) -> str:
    """There are several, so that a job on a cluster imports little that it does not need."""
    homes = {"model": "batches", "pairs": "batches", "tables": "publishing", "figures": "publishing"}
    homes |= dict.fromkeys(("carry", "carry_checked", "branches", "bifurcations"), "sweeping")
    return f"{__name__}.{homes.get(step, 'solving')}"
