from typing import Any

Job: Any = None
Plan = Any
