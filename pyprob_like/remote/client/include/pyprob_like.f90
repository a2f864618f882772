! The pyprob-like client for Fortran 2018: a thin layer over pyprob_like.h.
!
! Parameters and values are real(dp), as scalars or arrays. The controller sees an array with its axes reversed, and
! categories count from 0. Fortran cannot name a call site, so draws and outputs need a name.
module pyprob_like
  use, intrinsic :: iso_c_binding
  use, intrinsic :: iso_fortran_env, only: output_unit
  implicit none
  private
  public :: dp, ppl_dist, ppl_family, ppl_main, ppl_seed, ppl_fail, ppl_random_uniform, ppl_random_normal
  public :: ppl_sample, ppl_sample_array, ppl_observe, ppl_observed, ppl_factor, ppl_tag, ppl_result
  public :: ppl_covariate, ppl_covariate_array, ppl_covariate_category, ppl_rejection, ppl_retry
  public :: ppl_normal, ppl_log_normal, ppl_half_normal, ppl_truncated_normal, ppl_cauchy
  public :: ppl_half_cauchy, ppl_student_t, ppl_laplace, ppl_uniform, ppl_beta
  public :: ppl_exponential, ppl_gamma, ppl_weibull, ppl_bernoulli, ppl_categorical
  public :: ppl_poisson, ppl_binomial, ppl_negative_binomial, ppl_negative_binomial_mean, ppl_geometric
  public :: ppl_discrete_uniform, ppl_exact, ppl_exact_within, ppl_exact_count
  public :: ppl_exact_or_nan, ppl_exact_or_nan_within, ppl_von_mises, ppl_mixture, ppl_truncated, ppl_censored
  public :: ppl_multivariate_normal, ppl_dirichlet, ppl_multinomial

  integer, parameter :: dp = c_double, max_rank = 7, max_parameters = 4

  type, bind(c) :: c_array
    type(c_ptr) :: data = c_null_ptr
    real(c_double) :: scalar = 0
    integer(c_int32_t) :: rank = 0, shape(max_rank) = 0
  end type

  type, bind(c) :: c_dist
    type(c_ptr) :: family, names
    type(c_array) :: parameters(max_parameters)
  end type

  type, bind(c) :: c_site
    type(c_ptr) :: name = c_null_ptr, address = c_null_ptr, file = c_null_ptr, function = c_null_ptr
    integer(c_int32_t) :: line = 0
  end type

  type, bind(c) :: c_model
    integer(c_size_t) :: struct_size = 0
    type(c_ptr) :: name = c_null_ptr
    type(c_funptr) :: run = c_null_funptr
    type(c_ptr) :: context = c_null_ptr
    integer(c_int32_t) :: fibers = 0
    integer(c_size_t) :: fiber_stack = 0
    type(c_funptr) :: unwind = c_null_funptr
  end type

  ! A copy of a scalar or an array.
  type :: stored
    type(c_array) :: layout
    real(dp), allocatable :: values(:)
  end type

  ! A family with its parameters. Its components, if it has any, are `count` nodes in a row of a ppl_dist's `inner`.
  type :: node
    character(len=64, kind=c_char) :: family, names
    type(stored) :: parameters(max_parameters)
    integer :: first = 0, count = 0
  end type

  type :: ppl_dist
    private
    type(node) :: outer
    type(node), allocatable :: inner(:)
  end type

  ! The views of the inner nodes of the distribution that is being sent.
  type(c_dist), allocatable, target :: inner_views(:)

  ! Read a known input that is one number. A query gives it with the data. A simulation draws it from the source if
  ! that is a distribution, and else keeps the value that is offered.
  interface ppl_covariate
    module procedure drawn_number, offered_number
  end interface

  ! The same for a vector or a matrix, which is allocated with the shape that the query gives.
  interface ppl_covariate_array
    module procedure drawn_vector, offered_vector, drawn_matrix, offered_matrix
  end interface

  abstract interface
    subroutine simulator()
    end subroutine
  end interface
  procedure(simulator), pointer :: the_simulator => null()

  interface
    subroutine sample_at(site, dist, control, out, count) bind(c, name="ppl_sample_at")
      import
      type(c_site), intent(in) :: site
      type(c_dist), intent(in) :: dist
      integer(c_int), value :: control
      type(c_ptr), value :: out
      integer(c_size_t), value :: count
    end subroutine
    subroutine observe_at(site, dist, datum, out, count) bind(c, name="ppl_observe_at")
      import
      type(c_site), intent(in) :: site
      type(c_dist), intent(in) :: dist
      type(c_ptr), value :: datum, out
      integer(c_size_t), value :: count
    end subroutine
    type(c_array) function covariate_from(name, dist) bind(c, name="ppl_covariate_from")
      import
      character(kind=c_char), intent(in) :: name(*)
      type(c_dist), intent(in) :: dist
    end function
    type(c_array) function covariate_among(name, design, count, categories, category_count) &
      bind(c, name="ppl_covariate_among")
      import
      character(kind=c_char), intent(in) :: name(*)
      type(c_array), intent(in) :: design
      integer(c_size_t), value :: count, category_count
      type(c_ptr), intent(in) :: categories(*)
    end function
    integer(c_int64_t) function covariate_seed() bind(c, name="ppl_covariate_seed")
      import
    end function
    subroutine factor_at(site, log_weight) bind(c, name="ppl_factor_at")
      import
      type(c_site), intent(in) :: site
      real(c_double), value :: log_weight
    end subroutine
    subroutine rejection_at(loop, extra_tries, extra_loops) bind(c, name="ppl_rejection_at")
      import
      type(c_site), intent(in) :: loop
      integer(c_int), value :: extra_tries, extra_loops
    end subroutine
    integer(c_int) function retry_at(loop, accepted) bind(c, name="ppl_retry_at")
      import
      type(c_site), intent(in) :: loop
      integer(c_int), value :: accepted
    end function
    subroutine tag_array(name, array) bind(c, name="ppl_tag_array")
      import
      character(kind=c_char), intent(in) :: name(*)
      type(c_array), intent(in) :: array
    end subroutine
    subroutine result_array(array) bind(c, name="ppl_result_array")
      import
      type(c_array), intent(in) :: array
    end subroutine
    subroutine fail(message) bind(c, name="ppl_fail")
      import
      character(kind=c_char), intent(in) :: message(*)
    end subroutine
    integer(c_int64_t) function unrecorded_seed() bind(c, name="ppl_unrecorded_seed")
      import
    end function
    ! This execution's seed, which replays repeat. random_number is seeded already, with one that they do not.
    integer(c_int64_t) function ppl_seed() bind(c, name="ppl_seed")
      import
    end function
    ! Noise of which only the seeds are recorded: a number strictly between 0 and 1, and a standard normal one.
    real(c_double) function ppl_random_uniform() bind(c, name="ppl_random_uniform")
      import
    end function
    real(c_double) function ppl_random_normal() bind(c, name="ppl_random_normal")
      import
    end function
    integer(c_int) function run(model, last_argument) bind(c, name="ppl_run")
      import
      type(c_model), intent(in) :: model
      character(kind=c_char), intent(in) :: last_argument(*)
    end function
  end interface

contains

  ! The whole of a typical program. Each execution is a forked process, so module variables are safe.
  subroutine ppl_main(name, model)
    character(*), intent(in) :: name
    procedure(simulator) :: model
    character(len=len_trim(name) + 1, kind=c_char), target :: c_name
    character(len=4096) :: last
    type(c_model) :: description
    last = ""
    if (command_argument_count() > 0) call get_command_argument(command_argument_count(), last)
    the_simulator => model
    c_name = terminated(name)
    description = c_model(c_sizeof(description), c_loc(c_name), c_funloc(execute))
    flush (output_unit)
    if (run(description, terminated(last)) /= 0) stop 1, quiet=.true.
  end subroutine

  ! Draw a latent. With control=.false. it always comes from its prior.
  real(dp) function ppl_sample(dist, name, control) result(drawn)
    type(ppl_dist), intent(in) :: dist
    character(*), intent(in) :: name
    logical, intent(in), optional :: control
    call ppl_sample_array(dist, name, drawn, control)
  end function

  subroutine ppl_sample_array(dist, name, out, control)
    type(ppl_dist), intent(in), target :: dist
    character(*), intent(in) :: name
    real(dp), intent(out), target, contiguous :: out(..)
    logical, intent(in), optional :: control
    character(len=len_trim(name) + 1, kind=c_char), target :: c_name
    integer(c_int) :: controlled
    controlled = 1
    if (present(control)) controlled = merge(1, 0, control)
    c_name = terminated(name)
    call sample_at(c_site(c_loc(c_name)), dist_view(dist), controlled, c_loc(out), size(out, kind=c_size_t))
  end subroutine

  ! Mark an output. `value` writes its datum into the program.
  subroutine ppl_observe(dist, name, value)
    type(ppl_dist), intent(in), target :: dist
    character(*), intent(in) :: name
    real(dp), intent(in), optional :: value(..)
    character(len=len_trim(name) + 1, kind=c_char), target :: c_name
    type(stored), target :: copy
    type(c_array), target :: written
    type(c_ptr) :: given
    given = c_null_ptr
    if (present(value)) then
      copy = store(value)
      written = view(copy)
      given = c_loc(written)
    end if
    c_name = terminated(name)
    call observe_at(c_site(c_loc(c_name)), dist_view(dist), given, c_null_ptr, 0_c_size_t)
  end subroutine

  ! Mark an output, and get its datum when conditioning or a draw when simulating.
  real(dp) function ppl_observed(dist, name) result(datum)
    type(ppl_dist), intent(in), target :: dist
    character(*), intent(in) :: name
    character(len=len_trim(name) + 1, kind=c_char), target :: c_name
    real(dp), target :: out
    c_name = terminated(name)
    call observe_at(c_site(c_loc(c_name)), dist_view(dist), c_null_ptr, c_loc(out), 1_c_size_t)
    datum = out
  end function

  real(dp) function drawn_number(source, name) result(number)
    type(ppl_dist), intent(in), target :: source
    character(*), intent(in) :: name
    type(c_array) :: answer
    answer = covariate_from(terminated(name), dist_view(source))
    call require_rank(answer, 0, name)
    number = answer%scalar
  end function

  real(dp) function offered_number(source, name) result(number)
    real(dp), intent(in) :: source
    character(*), intent(in) :: name
    type(c_array) :: answer
    answer = offer(source, name, [c_ptr ::])
    number = answer%scalar
  end function

  subroutine drawn_vector(source, name, out)
    type(ppl_dist), intent(in), target :: source
    character(*), intent(in) :: name
    real(dp), allocatable, intent(out) :: out(:)
    out = elements(covariate_from(terminated(name), dist_view(source)), 1, name)
  end subroutine

  subroutine offered_vector(source, name, out)
    real(dp), intent(in) :: source(:)
    character(*), intent(in) :: name
    real(dp), allocatable, intent(out) :: out(:)
    out = elements(offer(source, name, [c_ptr ::]), 1, name)
  end subroutine

  subroutine drawn_matrix(source, name, out)
    type(ppl_dist), intent(in), target :: source
    character(*), intent(in) :: name
    real(dp), allocatable, intent(out) :: out(:, :)
    type(c_array) :: answer
    answer = covariate_from(terminated(name), dist_view(source))
    out = reshape(elements(answer, 2, name), answer%shape(2:1:-1))
  end subroutine

  subroutine offered_matrix(source, name, out)
    real(dp), intent(in) :: source(:, :)
    character(*), intent(in) :: name
    real(dp), allocatable, intent(out) :: out(:, :)
    type(c_array) :: answer
    answer = offer(source, name, [c_ptr ::])
    out = reshape(elements(answer, 2, name), answer%shape(2:1:-1))
  end subroutine

  ! Read a known input that is one of some texts, which are equally likely in a simulation.
  function ppl_covariate_category(categories, name) result(category)
    character(*), intent(in) :: categories(:), name
    character(len=len(categories)) :: category
    character(len=len(categories) + 1, kind=c_char), target :: texts(size(categories))
    type(c_ptr) :: pointers(size(categories))
    type(c_array) :: answer
    integer :: i
    if (size(categories) == 0) call ppl_fail("the covariate '"//trim(name)//"' has no categories")
    do i = 1, size(categories)
      texts(i) = terminated(categories(i))
      pointers(i) = c_loc(texts(i)(1:1))
    end do
    answer = offer(real(modulo(covariate_seed(), size(categories, kind=c_int64_t)), dp), name, pointers)
    category = categories(nint(answer%scalar) + 1)
  end function

  type(c_array) function offer(design, name, categories) result(answer)
    real(dp), intent(in) :: design(..)
    character(*), intent(in) :: name
    type(c_ptr), intent(in) :: categories(:)
    type(stored), target :: copy
    copy = store(design)
    answer = covariate_among(terminated(name), view(copy), 1_c_size_t, categories, size(categories, kind=c_size_t))
  end function

  function elements(answer, axes, name)
    type(c_array), intent(in) :: answer
    integer, intent(in) :: axes
    character(*), intent(in) :: name
    real(dp), allocatable :: elements(:)
    real(dp), pointer :: values(:)
    call require_rank(answer, axes, name)
    allocate (elements(product(answer%shape(:axes))))
    if (size(elements) == 0) return
    call c_f_pointer(answer%data, values, shape(elements))
    elements(:) = values
  end function

  subroutine require_rank(answer, axes, name)
    type(c_array), intent(in) :: answer
    integer, intent(in) :: axes
    character(*), intent(in) :: name
    if (answer%rank /= axes) call ppl_fail("the covariate '"//trim(name)//"' and its source differ in their axes")
  end subroutine

  subroutine ppl_factor(log_weight)
    real(dp), intent(in) :: log_weight
    call factor_at(c_site(), log_weight)
  end subroutine

  ! Begin a marked rejection loop, whose name no draw or output has. Leave it when ppl_retry is false, and in no other
  ! way. Inference runs some extra tries and forgets them, so a try may change nothing that outlasts it.
  subroutine ppl_rejection(name, extra_tries, extra_loops)
    character(*), intent(in) :: name
    integer, intent(in), optional :: extra_tries, extra_loops
    character(len=len_trim(name) + 1, kind=c_char), target :: c_name
    integer(c_int) :: tries, loops
    tries = 5
    loops = 5
    if (present(extra_tries)) tries = extra_tries
    if (present(extra_loops)) loops = extra_loops
    c_name = terminated(name)
    call rejection_at(c_site(c_loc(c_name)), tries, loops)
  end subroutine

  ! End a try, and learn whether to try again.
  logical function ppl_retry(name, accepted)
    character(*), intent(in) :: name
    logical, intent(in) :: accepted
    character(len=len_trim(name) + 1, kind=c_char), target :: c_name
    c_name = terminated(name)
    ppl_retry = retry_at(c_site(c_loc(c_name)), merge(1_c_int, 0_c_int, accepted)) /= 0
  end function

  subroutine ppl_tag(value, name)
    real(dp), intent(in) :: value(..)
    character(*), intent(in) :: name
    type(stored), target :: copy
    copy = store(value)
    call tag_array(terminated(name), view(copy))
  end subroutine

  ! Set what this execution returns.
  subroutine ppl_result(value)
    real(dp), intent(in) :: value(..)
    type(stored), target :: copy
    copy = store(value)
    call result_array(view(copy))
  end subroutine

  ! End this execution as a failure, with a message for the user.
  subroutine ppl_fail(message)
    character(*), intent(in) :: message
    flush (output_unit)
    call fail(terminated(message))
  end subroutine

  ! Any family, with any of its sets of parameters: ppl_family("Bernoulli", "logits", x).
  type(ppl_dist) function ppl_family(family, names, a, b, c, d) result(dist)
    character(*), intent(in) :: family, names
    real(dp), intent(in) :: a(..)
    real(dp), intent(in), optional :: b(..), c(..), d(..)
    dist%outer%family = terminated(family)
    dist%outer%names = terminated(names)
    dist%outer%parameters(1) = store(a)
    if (present(b)) dist%outer%parameters(2) = store(b)
    if (present(c)) dist%outer%parameters(3) = store(c)
    if (present(d)) dist%outer%parameters(4) = store(d)
  end function

  type(ppl_dist) function ppl_normal(loc, scale) result(dist)
    real(dp), intent(in) :: loc(..), scale(..)
    dist = ppl_family("Normal", "loc scale", loc, scale)
  end function

  type(ppl_dist) function ppl_log_normal(loc, scale) result(dist)
    real(dp), intent(in) :: loc(..), scale(..)
    dist = ppl_family("LogNormal", "loc scale", loc, scale)
  end function

  type(ppl_dist) function ppl_half_normal(scale) result(dist)
    real(dp), intent(in) :: scale(..)
    dist = ppl_family("HalfNormal", "scale", scale)
  end function

  type(ppl_dist) function ppl_truncated_normal(loc, scale, low, high) result(dist)
    real(dp), intent(in) :: loc(..), scale(..), low(..), high(..)
    dist = ppl_family("TruncatedNormal", "loc scale low high", loc, scale, low, high)
  end function

  type(ppl_dist) function ppl_cauchy(loc, scale) result(dist)
    real(dp), intent(in) :: loc(..), scale(..)
    dist = ppl_family("Cauchy", "loc scale", loc, scale)
  end function

  type(ppl_dist) function ppl_half_cauchy(scale) result(dist)
    real(dp), intent(in) :: scale(..)
    dist = ppl_family("HalfCauchy", "scale", scale)
  end function

  type(ppl_dist) function ppl_student_t(df, loc, scale) result(dist)
    real(dp), intent(in) :: df(..), loc(..), scale(..)
    dist = ppl_family("StudentT", "df loc scale", df, loc, scale)
  end function

  type(ppl_dist) function ppl_laplace(loc, scale) result(dist)
    real(dp), intent(in) :: loc(..), scale(..)
    dist = ppl_family("Laplace", "loc scale", loc, scale)
  end function

  type(ppl_dist) function ppl_uniform(low, high) result(dist)
    real(dp), intent(in) :: low(..), high(..)
    dist = ppl_family("Uniform", "low high", low, high)
  end function

  type(ppl_dist) function ppl_beta(concentration1, concentration0) result(dist)
    real(dp), intent(in) :: concentration1(..), concentration0(..)
    dist = ppl_family("Beta", "concentration1 concentration0", concentration1, concentration0)
  end function

  type(ppl_dist) function ppl_exponential(rate) result(dist)
    real(dp), intent(in) :: rate(..)
    dist = ppl_family("Exponential", "rate", rate)
  end function

  type(ppl_dist) function ppl_gamma(concentration, rate) result(dist)
    real(dp), intent(in) :: concentration(..), rate(..)
    dist = ppl_family("Gamma", "concentration rate", concentration, rate)
  end function

  type(ppl_dist) function ppl_weibull(scale, concentration) result(dist)
    real(dp), intent(in) :: scale(..), concentration(..)
    dist = ppl_family("Weibull", "scale concentration", scale, concentration)
  end function

  ! Outputs with no noise: real ones, and whole numbers.
  type(ppl_dist) function ppl_exact(value) result(dist)
    real(dp), intent(in) :: value(..)
    dist = ppl_family("Exact", "value", value)
  end function

  type(ppl_dist) function ppl_exact_within(value, tolerance) result(dist)
    real(dp), intent(in) :: value(..), tolerance(..)
    dist = ppl_family("Exact", "value tolerance", value, tolerance)
  end function

  type(ppl_dist) function ppl_exact_count(value) result(dist)
    real(dp), intent(in) :: value(..)
    dist = ppl_family("ExactCount", "value", value)
  end function

  ! The same where NaN means "undefined", as with allow_nan=True. A tolerance of 0.5 matches counts exactly.
  type(ppl_dist) function ppl_exact_or_nan(value) result(dist)
    real(dp), intent(in) :: value(..)
    dist = ppl_family("ExactOrNaN", "value", value)
  end function

  type(ppl_dist) function ppl_exact_or_nan_within(value, tolerance) result(dist)
    real(dp), intent(in) :: value(..), tolerance(..)
    dist = ppl_family("ExactOrNaN", "value tolerance", value, tolerance)
  end function

  type(ppl_dist) function ppl_bernoulli(probs) result(dist)
    real(dp), intent(in) :: probs(..)
    dist = ppl_family("Bernoulli", "probs", probs)
  end function

  type(ppl_dist) function ppl_categorical(probs) result(dist)
    real(dp), intent(in) :: probs(..)
    dist = ppl_family("Categorical", "probs", probs)
  end function

  type(ppl_dist) function ppl_poisson(rate) result(dist)
    real(dp), intent(in) :: rate(..)
    dist = ppl_family("Poisson", "rate", rate)
  end function

  type(ppl_dist) function ppl_binomial(total_count, probs) result(dist)
    real(dp), intent(in) :: total_count(..), probs(..)
    dist = ppl_family("Binomial", "total_count probs", total_count, probs)
  end function

  type(ppl_dist) function ppl_negative_binomial(total_count, probs) result(dist)
    real(dp), intent(in) :: total_count(..), probs(..)
    dist = ppl_family("NegativeBinomial", "total_count probs", total_count, probs)
  end function

  type(ppl_dist) function ppl_negative_binomial_mean(total_count, mean) result(dist)
    real(dp), intent(in) :: total_count(..), mean(..)
    dist = ppl_family("NegativeBinomial", "total_count mean", total_count, mean)
  end function

  type(ppl_dist) function ppl_geometric(probs) result(dist)
    real(dp), intent(in) :: probs(..)
    dist = ppl_family("Geometric", "probs", probs)
  end function

  type(ppl_dist) function ppl_discrete_uniform(low, high) result(dist)
    real(dp), intent(in) :: low(..), high(..)
    dist = ppl_family("DiscreteUniform", "low high", low, high)
  end function

  type(ppl_dist) function ppl_von_mises(loc, concentration) result(dist)
    real(dp), intent(in) :: loc(..), concentration(..)
    dist = ppl_family("VonMises", "loc concentration", loc, concentration)
  end function

  ! A draw from one of these three is a vector, which lies along the first axis.
  type(ppl_dist) function ppl_multivariate_normal(loc, covariance_matrix) result(dist)
    real(dp), intent(in) :: loc(..), covariance_matrix(..)
    dist = ppl_family("MultivariateNormal", "loc covariance_matrix", loc, covariance_matrix)
  end function

  type(ppl_dist) function ppl_dirichlet(concentration) result(dist)
    real(dp), intent(in) :: concentration(..)
    dist = ppl_family("Dirichlet", "concentration", concentration)
  end function

  type(ppl_dist) function ppl_multinomial(total_count, probs) result(dist)
    real(dp), intent(in) :: total_count(..), probs(..)
    dist = ppl_family("Multinomial", "total_count probs", total_count, probs)
  end function

  type(ppl_dist) function ppl_mixture(components, probs) result(dist)
    type(ppl_dist), intent(in) :: components(:)
    real(dp), intent(in) :: probs(..)
    dist = ppl_family("Mixture", "probs", probs)
    call add_components(dist, components)
  end function

  type(ppl_dist) function ppl_truncated(inner, low, high) result(dist)
    type(ppl_dist), intent(in) :: inner
    real(dp), intent(in), optional :: low(..), high(..)
    dist = limited("Truncated", inner, low, high)
  end function

  type(ppl_dist) function ppl_censored(inner, low, high) result(dist)
    type(ppl_dist), intent(in) :: inner
    real(dp), intent(in), optional :: low(..), high(..)
    dist = limited("Censored", inner, low, high)
  end function

  type(ppl_dist) function limited(family, inner, low, high) result(dist)
    character(*), intent(in) :: family
    type(ppl_dist), intent(in) :: inner
    real(dp), intent(in), optional :: low(..), high(..)
    ! From its bits, since a procedure that uses ieee_arithmetic saves and restores the floating-point state.
    real(dp), parameter :: infinity = transfer(int(z'7FF0000000000000', c_int64_t), 1.0_dp)
    dist = ppl_family(family, "low high", -infinity, infinity)
    if (present(low)) dist%outer%parameters(1) = store(low)
    if (present(high)) dist%outer%parameters(2) = store(high)
    call add_components(dist, [inner])
  end function

  ! The components' outer nodes come first in `inner`, and then the inner nodes of each.
  subroutine add_components(dist, components)
    type(ppl_dist), intent(inout) :: dist
    type(ppl_dist), intent(in) :: components(:)
    integer :: i, j, used
    used = size(components)
    allocate (dist%inner(used + sum([(inner_count(components(i)), i=1, used)])))
    dist%outer%first = 1
    dist%outer%count = used
    do i = 1, size(components)
      dist%inner(i) = components(i)%outer
      dist%inner(i)%first = dist%inner(i)%first + used
      do j = 1, inner_count(components(i))
        dist%inner(used + j) = components(i)%inner(j)
        dist%inner(used + j)%first = dist%inner(used + j)%first + used
      end do
      used = used + inner_count(components(i))
    end do
  end subroutine

  pure integer function inner_count(dist)
    type(ppl_dist), intent(in) :: dist
    inner_count = 0
    if (allocated(dist%inner)) inner_count = size(dist%inner)
  end function

  subroutine execute(context) bind(c, name="")
    type(c_ptr), value :: context
    integer :: words, i
    integer(c_int64_t) :: state
    integer, allocatable :: seed(:)
    if (c_associated(context)) return
    call random_seed(size=words)
    allocate (seed(words))
    state = ior(unrecorded_seed(), 1_c_int64_t)
    do i = 1, words
      ! Xorshift spreads one seed over all the words.
      state = ieor(state, ishft(state, 13))
      state = ieor(state, ishft(state, -7))
      state = ieor(state, ishft(state, 17))
      seed(i) = int(ishft(state, -33))
    end do
    call random_seed(put=seed)
    call the_simulator()
    flush (output_unit)
  end subroutine

  function terminated(text)
    character(*), intent(in) :: text
    character(len=len_trim(text) + 1, kind=c_char) :: terminated
    terminated = trim(text)//c_null_char
  end function

  type(stored) function store(x) result(copy)
    real(dp), intent(in) :: x(..)
    integer :: axis
    select rank (x)
    rank (0)
      copy%layout%scalar = x
    rank (1)
      copy%values = [x]
    rank (2)
      copy%values = [x]
    rank (3)
      copy%values = [x]
    rank (4)
      copy%values = [x]
    rank default
      call ppl_fail("an array may have at most four axes")
    end select
    copy%layout%rank = rank(x)
    do axis = 1, rank(x)
      copy%layout%shape(rank(x) + 1 - axis) = size(x, axis)
    end do
  end function

  type(c_array) function view(copy)
    type(stored), intent(in), target :: copy
    view = copy%layout
    if (allocated(copy%values)) then
      if (size(copy%values) > 0) view%data = c_loc(copy%values)
    end if
  end function

  type(c_dist) function dist_view(dist)
    type(ppl_dist), intent(in), target :: dist
    integer :: i
    if (allocated(inner_views)) deallocate (inner_views)
    if (allocated(dist%inner)) allocate (inner_views(size(dist%inner)))
    do i = 1, inner_count(dist)
      inner_views(i) = node_view(dist%inner(i))
    end do
    dist_view = node_view(dist%outer)
  end function

  type(c_dist) function node_view(part)
    type(node), intent(in), target :: part
    integer :: i
    node_view%family = c_loc(part%family(1:1))
    node_view%names = c_loc(part%names(1:1))
    do i = 1, max_parameters
      node_view%parameters(i) = view(part%parameters(i))
    end do
    if (part%count == 0) return
    node_view%parameters(max_parameters)%data = c_loc(inner_views(part%first))
    node_view%parameters(max_parameters)%shape(1) = part%count
  end function
end module
