from sojourn.pipelines.present.prediction import predict

__all__ = ["predict"]
