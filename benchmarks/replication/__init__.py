"""The papers' tables, regenerated. One module a paper."""
