"""Find who speaks when in a meeting, from the talkers' places and voices, with no trained model."""
