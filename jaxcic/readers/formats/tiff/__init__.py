"""TIFF stacks: plain, BigTIFF, ImageJ, OME, MetaMorph, Micro-Manager and Nüvü."""
