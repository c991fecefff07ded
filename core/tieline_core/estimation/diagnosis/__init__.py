"""Telling wrong meters from a wrong model.

The residual test explains every misfit by wrong meters. Here that explanation is weighed against a wrong status,
ratio, shift, impedance or shunt, and against other meters. No reading stays rejected that a better one accounts for.

Each explanation has a *cost*, which is -2 ln of its probability: the objective of its fit, and about the square of the
test's threshold for each fault that it assumes. `costs` has the numbers. The work has four steps, of rising expense:

| Step | File | Does |
|---|---|---|
| Screening | `screening` | Scores every hypothesis at once, roughly, and keeps the *leads* |
| Weighing | `weighing` | Gives each lead its cost in the linearised model, by one solve |
| Trials | `search` | Estimates again on the model that each promising lead gives, and takes a clear winner |
| Findings | `findings`, `misfit` | Names the ties and widens the error bars, and marks what nothing explains |

The areas share a lead's score and kind, and not its place, unless that is a tie line.
"""
