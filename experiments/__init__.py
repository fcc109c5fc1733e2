"""Studies that use the public interface only. `python -m experiments` runs them all."""
