"""Any problem on any system, as one merit function whose gradient comes from autograd.

variables ──parametrisation──▶ beams or combiners ──score──▶ figures ──problem──▶ value

merit             evaluates that chain and its gradient. It knows no goal and no link.
score             the figures of a design, on the few nodes that a descent can afford
parametrisation   what each link's variables must provide: `downlink` (with `downlink_starts`) and `uplink`
certificates      proved bounds on the CRB, from where a descent has ended
"""
