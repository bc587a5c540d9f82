def scouted(counted, community, seed):
    return community
