;; Fish from two year classes, of which only the lengths are known. Which fish are the older ones?

(let [lengths [9.1 10.4 11.0 13.2 15.6 16.3]
      shares (sample (dirichlet [2.0 2.0]))
      means [(sample (normal 10.0 1.0)) (sample (normal 16.0 1.0))]]
  (foreach 6 [length lengths]
    (let [year (sample (discrete shares))]
      (observe "length" (normal (get means year) 1.5) length)
      year)))
