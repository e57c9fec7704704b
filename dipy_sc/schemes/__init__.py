"""Making and changing schemes. Each module holds one job's options, steps and public function."""
