"""Find channels that another device recorded out of step, and bring them into step."""
