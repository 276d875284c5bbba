"""Where two conditions' responses differ, across subjects (Zhang et al. 2018)."""
