from tests.frames.conftest import camera, found, quick_frames, rng  # noqa: F401
