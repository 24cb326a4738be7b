"""The numerics of spells whose start was not seen (Lu and Weidman): quadrature, EM and shared frailty."""
