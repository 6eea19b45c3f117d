"""What the LETKF and the solve with a covariance B have in common."""

import dataclasses


class Choice:
    """A dataclass that prints as the shortest call that makes it."""

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = ((field, getattr(self, field.name)) for field in fields)
        given = [(field.name, value) for field, value in values if value != field.default]
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in given)})"
