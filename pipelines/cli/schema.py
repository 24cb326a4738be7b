"""`sojourn schema`."""


def schema() -> None:
    """Print the JSON Schema of the study file, with which an editor completes and checks its keys."""
    from sojourn.pipelines.manual.study_schema import schema_text

    print(schema_text(), end="")
