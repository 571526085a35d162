"""The paper's optimisers (Li, Wang, Mu, Pan and Liu, arXiv:2311.07722), one draw at a time. Numbers are the paper's.

    downlink   Algorithm 2: penalty dual decomposition (PDD) of (32), in `downlink`
    uplink     Algorithm 6: alternating optimisation (AO) in `uplink`, between
               the digital step (56), exactly or by Algorithm 4 in `sca`, and the PDD of (61), which is Algorithm 5

Both PDDs run the double loop in `loop`. The F step is a local search (`local_downlink`, `local_uplink`) or the paper's
semidefinite relaxation (`sdr`, `lifted`). docs/departures.md lists what differs from the paper.

The notation is the same in all these modules:

    E   (K + 3, N_RF) the effective rows: the users' channels and three sensing rows, each times F. The sensing rows
        are the target's response a and two mixes of its derivatives, which are all that the Fisher matrix depends on.
    C   (3, 3) the design's own Gram matrix on the sensing rows: of what is sent on the downlink, and of F on the uplink
    Q   (3, 3) the paper's auxiliary copy of C. PDD moves the constraint Q = C into the objective, as ‖Q − C + ρΥ‖²/2ρ,
        with the multiplier Υ and the penalty factor ρ.
    U   (2, 2) the auxiliary matrix under the Fisher matrix J of the angle and the range, so that tr(U⁻¹) is the CRB
    p   the share of the uplink probe's power that points at the target. The rest goes along that beam's derivative.
    κ   (2, 1) what that rest tells of the two unknowns
"""
