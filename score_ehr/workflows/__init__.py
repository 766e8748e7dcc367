"""Complete tasks on files: inspect, train, predict, evaluate, recalibrate and sample."""
