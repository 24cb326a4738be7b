"""Multinomial logits of where a period ends, against staying: one logit for each origin."""
