;; Find a formula for some pairs of numbers. The prior is a grammar, whose draws are code that eval can run.

(defn formula []
  (let [rule (sample (discrete [0.35 0.35 0.3]))]
    (case rule
      0 'x
      1 (let [digit (sample (uniform-discrete 1 4))] digit)
      2 (let [operator (sample (uniform '[+ - *]))]
          (list operator (formula) (formula))))))

(let [code (formula)
      f (eval (list 'fn '[x] code))]
  (foreach 3 [x [1 2 3]
              y [2 5 10]]
    (observe "y" (normal (f x) 0.5) y))
  {:formula (str code) :at-four (f 4)})
