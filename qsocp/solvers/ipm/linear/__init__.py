"""The Newton system of the interior point method, factored according to its structure."""
