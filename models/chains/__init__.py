"""Continuous-time Markov chains that are seen only at waves (Tuma and Hannan 1979, equations 2 to 10)."""
