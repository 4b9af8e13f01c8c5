"""The solvers on the jobs that they are for, each beside the best peer.

    python benchmarks/solvers.py [products] [transmons] [wide USDB_OR_PF_SNT] [interior]

"""
