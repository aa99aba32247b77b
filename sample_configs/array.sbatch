#!/bin/bash
# Runs a config as a job array. With fctn on the PATH:
#   sbatch sample_configs/array.sbatch sample_configs/completion.toml
# If time runs out, submit it again: finished jobs are skipped, and stopped ones resume.
# One task may be submitted again while the others run: sbatch --array=3 ...
#SBATCH --job-name=fctn
#SBATCH --array=1-4
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=01:00:00
#SBATCH --output=fctn-%A_%a.log

# fctn takes its shard, threads and memory from SLURM. With exec, SLURM's SIGTERM reaches it directly.
exec fctn batch "${1:?Give the path of a config.}"
