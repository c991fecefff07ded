"""What a method may ask of the other areas, and the couplings that answer."""
