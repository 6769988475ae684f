# The paper's job on ogbn-products: dgtp-launch --hosts hosts.txt --config configs/job.yaml
dataset: ogbn-products
workers: 6
samplers_per_worker: 2
batch_size: 2000
fanout: [5, 10, 15]
lr: 0.001
epochs: 5
target_accuracy: 0.9
shaping: auto

# Leave this out, and the profile measures it.
demands:
  store: {cpus: 0, mem: 0GB}
  sampler: {cpus: 2, mem: 7GB}
  worker: {cpus: 1, mem: 3GB}
  ps: {cpus: 1, mem: 5GB}
