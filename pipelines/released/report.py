from sojourn.pipelines.present.report import figures, plot, report

__all__ = ["figures", "plot", "report"]
