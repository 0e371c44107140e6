"""The numerical results of Yan, Qian, Zhang and Song, arXiv:2006.09370, recomputed."""
