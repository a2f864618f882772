# The Reed-Frost chain-binomial model of an outbreak in a closed group, such as a ward or a class, after one index case.
# The chain of transmission is ordinary R, and uses R's own generator.
library(pyproblike)

reed_frost <- function() {
  contacts <- ppl_covariate(5:30, "contacts")
  generations <- ppl_covariate(3:6, "generations")
  r0 <- ppl_sample(ppl_gamma(shape = 4, rate = 2), "R0")

  susceptible <- contacts
  cases <- 1
  for (generation in seq_len(generations)) {
    cases <- rbinom(1, susceptible, 1 - exp(-r0 * cases / contacts))
    susceptible <- susceptible - cases
    # On average 80% of cases are reported, and now and then another illness is taken for one.
    ppl_observe(ppl_poisson(0.8 * cases + 0.1), "reported")
  }
  ppl_tag(1 - susceptible / contacts, "attack_rate")
}

ppl_main(reed_frost)
