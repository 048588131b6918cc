"""The mathematics: the estimate, H and J, and the summary statistic."""
