# What each task occupies in the paper's testbed.
demands:
  store: {cpus: 0, mem: 0GB}
  sampler: {cpus: 2, mem: 7GB}
  worker: {cpus: 1, mem: 3GB}
  ps: {cpus: 1, mem: 5GB}
