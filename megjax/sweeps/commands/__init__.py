"""``megjax sweep``: `analyze` over recordings and settings, or over a BIDS study."""
