"""From stored times to one timeline."""
