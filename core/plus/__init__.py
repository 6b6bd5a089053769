from rcscme.steps import Method

METHODS: tuple[Method, ...] = ()
