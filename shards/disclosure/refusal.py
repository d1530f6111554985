"""A site's refusal. It names the operator's rule, and no data."""

from fedlsq.solvers.errors import InputError


class RefusalError(InputError):
    def __init__(self, flag: str, rule: str) -> None:
        super().__init__(f"refused by the site's limit --{flag}: {rule}")
