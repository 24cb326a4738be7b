"""`sojourn schema`."""


def schema() -> None:
    """Print the JSON Schema of the study file, with which an editor completes and checks its keys."""
    from sojourn.pipelines.study_keys.json_schema import schema_text

    print(schema_text(), end="")
