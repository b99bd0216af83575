"""Stimuli and bad spans, from trigger lines, annotations, lists and BIDS."""
