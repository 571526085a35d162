"""What ispac tells and warns of: scenarios, keys, channels and designs that are legal, but may be a mistake."""
