"""Photon transfer: recordings → brightness levels → points of the curve → e⁻/DN and real EM gains."""
