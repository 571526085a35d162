"""Any problem on any system, as one merit function whose gradient comes from autograd. The chain is

    variables ──parametrisation──▶ beams or combiners ──score──▶ figures ──problem──▶ value

and its modules are

    merit             evaluates that chain and its gradient. It knows no goal and no link.
    score             the figures of a design, on the few nodes that a descent can afford
    parametrisation   what each link's variables must provide: `downlink` (with `downlink_variables`) and `uplink`
    scales            finds the scale of a user's measures
    other_starts      descends again from other beams, where the first descent may have ended poorly
    slack             the last moves after a descent, which spend unused power and a slack cap
    correction        makes up for what those few nodes have missed of the full model
    certificates      proved bounds on the CRB, from where a descent has ended
"""
