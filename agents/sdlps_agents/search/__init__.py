"""Random search over whole episodes: the survey, the linear policy and the algorithm."""
