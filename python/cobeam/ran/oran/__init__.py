"""O-RAN's control plane, which takes beamforming weights to the radio units."""
