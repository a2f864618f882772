;; The skills of four players, from who beat whom. On the day, each plays at their skill plus some luck.

(defn performance [skill]
  (let [luck (sample (normal 0.0 0.5))]
    (+ skill luck)))

(let [skill (foreach 4 [] (sample (normal 0.0 1.0)))
      games [[0 1] [1 2] [0 2] [2 3] [3 1]]]
  (foreach 5 [[home away] games
              home-won [true true true true false]]
    (observe "home-won"
             (dirac (> (performance (get skill home)) (performance (get skill away))))
             home-won))
  ;; How much better the first player is than the second.
  (- (get skill 0) (get skill 1)))
