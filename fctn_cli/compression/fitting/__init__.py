"""The encoder's choices for one block: its bases, its factors and its steps. A decoder needs none of this."""
