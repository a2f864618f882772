;; How a spring stretches under a load: a straight line, with noise of a known size.

(let [loads [0.5 1.0 1.5 2.0 2.5 3.0]
      lengths [11.2 11.9 13.4 14.1 15.3 16.0]
      rest-length (sample (normal 10.0 3.0))
      stretch (sample (normal 0.0 3.0))]
  (foreach 6 [load loads
              length lengths]
    (observe "length" (normal (+ rest-length (* stretch load)) 0.4) length))
  ;; The length that a load of 4 would give.
  (+ rest-length (* stretch 4.0)))
