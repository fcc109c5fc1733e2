"""Keep a digital twin true: find what changed in the physics, with honest error bars."""
