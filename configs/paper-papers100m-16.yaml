# The paper's simulation of ogbn-papers100M on 16 machines, with a batch of 500 per sampler.
# Values without a comment are the paper's.
random_hosts: # assumed: even draws, until the job fits; `seed` picks the cluster
  count: 16
  cpus: [4, 16]
  mem: [32GB, 128GB]
  gpus: [1, 4]
  bw: [10gbit, 20gbit, 50gbit]

workers: 20
samplers_per_worker: 4
parameter_servers: 1

# Every `seconds` is assumed: the paper gives no task times. So is a store that takes no core or memory.
store: {seconds: 0.31} # serves 5 GiB/s
sampler: {seconds: 0.125, cpus: 2, mem: 7GB} # assembles 2.5 GiB/s
worker: {seconds: 0.07, cpus: 1, mem: 3GB, gpus: 1}
ps: {seconds: 0.002, cpus: 1, mem: 5GB}

traffic:
  sampled: 320MiB # extrapolated: 500 times one node on the generated graph synthetic:papers100M@0.002
  model: 1115KiB # computed: 3 layers of 256
  peak_to_mean: 1.08

iterations: 100 # assumed: the paper simulates 25 epochs
