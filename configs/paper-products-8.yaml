# The paper's simulation of ogbn-products on 8 machines, with a batch of 1000 per sampler.
# Values without a comment are the paper's.
random_hosts: # assumed: even draws, until the job fits; `seed` picks the cluster
  count: 8
  cpus: [4, 16]
  mem: [32GB, 128GB]
  gpus: [1, 4]
  bw: [10gbit, 20gbit, 50gbit]

workers: 16
samplers_per_worker: 2
parameter_servers: 1

# Every `seconds` is assumed: the paper gives no task times. So is a store that takes no core or memory.
store: {seconds: 0.18} # serves 5 GiB/s
sampler: {seconds: 0.09, cpus: 2, mem: 7GB} # assembles 2.5 GiB/s
worker: {seconds: 0.05, cpus: 1, mem: 3GB, gpus: 1}
ps: {seconds: 0.002, cpus: 1, mem: 5GB}

traffic:
  sampled: 234MiB # extrapolated: 10 times a batch of 100 on the generated graph synthetic:products@0.1
  model: 808KiB # computed: 3 layers of 256
  peak_to_mean: 1.16

iterations: 100 # assumed: the paper simulates 5 epochs
