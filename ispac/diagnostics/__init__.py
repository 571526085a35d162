"""What ispac warns of: input and results that are legal, but may not mean what the user expects.

`table` lists every check, with its condition, its message and its remedy. The conditions stand in one module for each
kind of subject, and `report` runs the checks. `keys` names the scenario keys that have no effect on a command.
"""
