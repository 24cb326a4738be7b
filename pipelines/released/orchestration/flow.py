from sojourn.pipelines.flows.flow import run_study

__all__ = ["run_study"]
