"""Photon transfer: recordings → levels of light → points of the curve → e⁻/DN and real EM gains."""
