from jaxminimax._solvers.interior_point.method import InteriorPoint

__all__ = ["InteriorPoint"]
