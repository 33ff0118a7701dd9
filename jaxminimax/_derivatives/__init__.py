from jaxminimax._derivatives.rule import optimal_point, optimal_value

__all__ = ["optimal_point", "optimal_value"]
