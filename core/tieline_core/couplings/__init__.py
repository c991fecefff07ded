"""What a method may ask of the other areas, and the couplings that answer.

- `interface`: the calls that a method makes, whatever the coupling.
- `area_equivalent`: where an area eliminates its interior, and so forms its boundary equivalent.
- `junction`: where several boundary equivalents are joined into one.
- `boundary_equivalents`, `admm` and `belief_propagation`: the three ways of solving across areas.
- `tree_rounds`, `neighbourhood` and `message_queue`: how the messages of a round go from party to party.
"""
