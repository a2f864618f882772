from tests.execution.processes import folders

__all__ = ["folders"]
