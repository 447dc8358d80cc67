"""The collapsed sampler: Metropolis-within-Gibbs by target and link, with the parents summed out.

| files | job |
|---|---|
| `state`, `layout` | Where a chain stands, and where its parameters stand in the flat vector |
| `posterior`, `target` | The likelihood, from the kernel sums that are kept between steps |
| `priors`, `link_prior` | The priors of single entries, and of links given the hyperparameters |
| `target_moves` | The loop over the groups of targets, which change their `columns` by: |
| `link_move`, `jumps` | one link, and several at once |
| `rate_moves`, `coefficients` | the rates, and a log-linear baseline |
| `joint_moves` | The moves of all of a target's links at once |
| `shared_moves` | The moves of the hyperparameters, and of a model's further parameters |
| `proposals`, `tuning` | The proposal distributions, and all that the warm-up adapts |
| `initial`, `prior_shapes` | The first states and proposals |
| `warmup` | What changes after each `window`, by: |
| `scores` | where the data point to absent links |
| `link_adaptation`, `joint_adaptation`, `archive` | fitting the proposals to draws |
| `schedule` | the work that each part gets |
| `sampler`, `method`, `algorithm` | The cycle, the method of `hp.fit`, and the BlackJAX algorithm |
"""
