"""One target at a known position, as in the paper: the best digital design behind given phases, and proved bounds.

    downlink       a semidefinite program, whose small `dual` is solved by the `interior_point` method
    uplink         MMSE combiners and one number for the probe, in closed form
    hybrid_bound   a bound for all uplink designs with sub-arrays
    power_control  the least power that meets the users' SINRs

E (B, K + 3, N_RF) are the effective rows: the users' channels and the three sensing rows, each times F.
"""
