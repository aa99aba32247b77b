"""The steps that `pipeline.py` lists."""
